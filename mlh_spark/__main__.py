import sys

from mlh_spark.cli.main import main

sys.exit(main())
