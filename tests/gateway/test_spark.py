"""Real Spark, with the manual's settings. `make test-spark` installs it and runs this."""

import json
import os
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.docs.pages import SALES, examples, page
from tests.support.gateway import Gateway
from tests.support.needs import need_programs

PYTHON = os.environ.get("SPARK_PYTHON")
pytestmark = pytest.mark.skipif(not PYTHON, reason="`make test-spark` runs this")


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "scheme, sign_in", [("webhdfs", "delegation"), ("swebhdfs", "delegation"), ("swebhdfs", "oauth")]
)
def test_spark_reads_a_csv_and_writes_parquet(cluster, tmp_path, scheme, sign_in):
    need_programs("java", "keytool")
    fs, gateway = cluster.fs, Gateway(cluster, GATEWAY_TLS="on" if scheme == "swebhdfs" else "auto")
    fs.mkdir("/in")
    fs.write_bytes("/in/sales 2026.csv", SALES)
    token, certificate = fs.create_token("spark", "writer"), cluster.home / "gateway.pem"
    env = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": os.path.abspath(PYTHON)}
    if sign_in == "oauth":
        manual = examples(page("gateway.md"), "properties")[0].replace("http://127.0.0.1:9870", gateway.url)
        settings = dict(line.split() for line in manual.replace("TOKEN", token).splitlines())
    else:
        answer = gateway.request("GET", "/webhdfs/v1/?op=GETDELEGATIONTOKEN", token, verify=certificate)
        env["HADOOP_TOKEN"], settings = answer.json()["Token"]["urlString"], {}
    settings["spark.hadoop.dfs.replication"] = "2"
    settings |= {"spark.ui.enabled": "false", "spark.sql.files.maxPartitionBytes": "700k"}
    if scheme == "swebhdfs":
        store = ["-keystore", tmp_path / "trust", "-storepass", "changeit"]
        subprocess.run(["keytool", "-importcert", "-noprompt", "-file", certificate, *store], check=True)
        settings["spark.driver.extraJavaOptions"] = (
            f"-Djavax.net.ssl.trustStore={tmp_path}/trust -Djavax.net.ssl.trustStorePassword=changeit"
        )

    job = [env["PYSPARK_PYTHON"], Path(__file__).with_name("spark_job.py")]
    result = subprocess.run(
        [*job, f"{scheme}://127.0.0.1:{gateway.port}", json.dumps(settings)],
        env=env,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-6000:]
    amounts = [number * 7 for number in range(90_000)]
    assert json.loads(result.stdout.splitlines()[-1]) == {
        "rows": len(amounts),
        "total": sum(amounts),
        "partitions": 4,
        "checksum": "MD5-of-0MD5-of-512CRC32",
        "blocks": [block.offset for block in fs.blocks("/in/sales 2026.csv")],
        "length": len(SALES),
        "listed": "sales 2026.csv",
        "home": "/user/spark",
    }
    assert fs.listdir("/out") == ["_SUCCESS", "third=0", "third=1", "third=2"]
    assert {(entry.owner, entry.copies) for _, entry in fs.walk("/out") if not entry.is_directory} == {
        ("spark", 2)
    }
    fs.get("/out", tmp_path / "out", recursive=True)
    assert sorted(pd.read_parquet(tmp_path / "out").amount) == amounts
    assert "Traceback" not in cluster.output("gateway")
