import sys

from jbpe.cli.main import main

sys.exit(main())
