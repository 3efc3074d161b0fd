"""What Spark costs before any model: spark_floor.py count DATA, or spark_floor.py copy DATA OUT."""

import sys

from pyspark.sql import SparkSession

CELL = ("page1", "ad1", "page2", "ad2", "page3", "ad3", "position", "click")

if __name__ == "__main__":
    spark = SparkSession.builder.config("spark.log.level", "WARN").getOrCreate()
    rows = spark.read.parquet(sys.argv[2])
    if sys.argv[1] == "count":
        print(rows.groupBy(*CELL).count().toArrow().num_rows)
    else:
        rows.write.parquet(sys.argv[3], mode="overwrite")
