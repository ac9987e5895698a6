from gridrel.cli import main

main()
