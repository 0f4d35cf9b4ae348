from lsm.cli import main

main()
