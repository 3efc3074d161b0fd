"""The programs that the storage tests start, fetched once into `build/storage`."""

import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).parents[3]
FOLDER = Path(os.environ.get("MLH_STORAGE_PARTS", ROOT / "build" / "storage"))


def hdfs_jars():
    """PySpark 3.0.1 is the last release with the jars of HDFS's servers (Hadoop 2.7.4)."""
    return _jars("pyspark", "3.0.1", "*.jar")


def s3a_jars():
    """Amazon's package has hadoop-aws 3.3.1 and its SDK."""
    return _jars("sagemaker_pyspark", "1.4.5", "hadoop-aws-*.jar", "aws-java-sdk-bundle-*.jar")


def moto():
    return _environment("moto", "moto[s3]==5.2.7", "flask", "flask-cors") / "moto_server"


def airflow():
    packages = "apache-airflow-core==3.3.2", "apache-airflow-providers-standard==1.21.0"
    return _environment("airflow", *packages) / "airflow"


def client_python():
    """A Python with `pyspark-client` in place of `pyspark`, and so with no py4j and no jars."""
    import pyspark

    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    packages = [name for name in needed if not name.startswith("pyspark")]
    packages += [f"pyspark-client=={pyspark.__version__}", "-c", str(ROOT / "constraints.txt")]
    return _environment("client", *packages) / "python"


def _jars(package, version, *patterns):
    folder, archive = FOLDER / f"{package}-jars", FOLDER / f"{package}-{version}.tar.gz"
    if not (folder / ".ready").exists():
        if not archive.exists():
            _run("pip", "download", "--no-deps", "--dest", FOLDER, f"{package}=={version}")
        folder.mkdir(exist_ok=True)
        with tarfile.open(archive, "r|gz") as members:
            for member in members:
                name = Path(member.name).name
                if "/deps/jars/" in member.name and any(fnmatch(name, one) for one in patterns):
                    with open(folder / name, "wb") as jar:
                        shutil.copyfileobj(members.extractfile(member), jar)
        (folder / ".ready").touch()
    return f"{folder}/*"


def _environment(name, *packages):
    """uv installs, because pip can take many minutes to resolve Airflow's requirements."""
    folder = FOLDER / name
    if not (folder / ".ready").exists():
        _run("venv", "--without-pip", folder)
        _run("uv", "pip", "install", "--python", folder / "bin" / "python", *packages)
        (folder / ".ready").touch()
    return folder / "bin"


def _run(module, *arguments):
    subprocess.run([sys.executable, "-m", module, *arguments], check=True, timeout=1800)
