from datanode.cli import main

raise SystemExit(main())
