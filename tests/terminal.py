"""Running `thmm` inside the test process, which saves importing torch again."""

import os
import sys
from unittest.mock import patch

from thmm_torch.cli import main


def thmm_command(*arguments):
    with patch.object(sys, "argv", ["thmm", *arguments]), patch.dict(os.environ):
        main()
