"""Spark in local mode, reachable only from this machine."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.executorEnv.POLARS_MAX_THREADS": "1",
}


def what_is_missing():
    """Java is run, since macOS has a `java` that only says to install it."""
    java = Path(os.environ["JAVA_HOME"], "bin", "java") if os.environ.get("JAVA_HOME") else "java"
    try:
        subprocess.run([java, "-version"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return "Java"
    return None if find_spec("pyspark") else "the spark extra"


def start_spark(settings):
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    return SparkSession.builder.master("local[2]").config(map=SETTINGS | settings).getOrCreate()
