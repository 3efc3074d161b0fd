"""Whether Spark will find a Java that it can run on. As a program, it says so by its status."""

import os
import re
import shutil
import subprocess
import sys

from mlh_spark.errors import InputError

JAVA_VERSION = 17


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    version = _java_version(java) if java else None
    if version is None or version < JAVA_VERSION:
        found = f"Java {version}" if version else "none"
        raise InputError(
            f"Spark needs Java {JAVA_VERSION} or later, and {'JAVA_HOME' if home else 'PATH'} has "
            f"{found}: run `sudo apt install openjdk-17-jre-headless` or "
            "`brew install openjdk@17`, or use --engine local"
        )


def _java_version(java: str) -> int | None:
    output = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', output.stderr + output.stdout)
    return int(version[1]) if version else None


if __name__ == "__main__":
    try:
        check_java()
    except InputError as error:
        sys.exit(str(error))
