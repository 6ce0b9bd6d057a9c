import sys

from hpc_hops.cli.main import main

sys.exit(main())
