from yamafs.cli import main

raise SystemExit(main())
