from kaldi_ec.cli.main import main

main()
