from waystate_cli.main import main

main()
