from morec.cli import main

main()
