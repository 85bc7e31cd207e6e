import sys

from ideleg_twisted.cli.main import main

sys.exit(main())
