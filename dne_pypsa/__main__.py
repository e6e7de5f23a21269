from dne_pypsa.cli.commands import main

main()
