from ded_stream.cli.main import main

main()
