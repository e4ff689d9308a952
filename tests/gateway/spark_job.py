"""Run by `test_spark.py`, with a URL and Spark's settings as arguments. It prints what it saw, as JSON."""

import json
import sys

from pyspark.sql import SparkSession

root, settings = sys.argv[1], json.loads(sys.argv[2])
builder = SparkSession.builder.master("local[2]")
for key, value in settings.items():
    builder = builder.config(key, value)
spark = builder.getOrCreate()

sales = spark.read.csv(f"{root}/in/sales 2026.csv", header=True, inferSchema=True)
sales = sales.withColumn("third", sales.amount % 3)
sales.limit(1).write.parquet(f"{root}/out")
sales.write.mode("overwrite").partitionBy("third").parquet(f"{root}/out")
rows, total = spark.read.parquet(f"{root}/out").selectExpr("count(*)", "sum(amount)").first()

path = spark._jvm.org.apache.hadoop.fs.Path(f"{root}/in/sales 2026.csv")
hadoop = path.getFileSystem(spark._jsc.hadoopConfiguration())
listing = hadoop.listStatusIterator(path.getParent())
seen = {
    "rows": rows,
    "total": total,
    "partitions": sales.rdd.getNumPartitions(),
    "checksum": hadoop.getFileChecksum(path).getAlgorithmName(),
    "blocks": [block.getOffset() for block in hadoop.getFileBlockLocations(path, 0, 2**40)],
    "length": hadoop.getContentSummary(path.getParent()).getLength(),
    "listed": listing.next().getPath().getName(),
    "home": hadoop.getHomeDirectory().toUri().getPath(),
}
print(json.dumps(seen))
spark.stop()
