"""Usage: python3 -m treadle.worker pool | job module:function"""

import sys

match sys.argv[1:]:
    case ["pool"]:
        from treadle.worker import server

        server.main()
    case ["job", handler_name]:
        from treadle.worker import job

        job.main(handler_name)
    case _:
        sys.exit(__doc__)
