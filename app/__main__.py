from rtbmi.cli import main

main()
