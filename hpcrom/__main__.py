import sys

from hpcrom.cli.main import main

sys.exit(main())
