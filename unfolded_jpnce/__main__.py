from unfolded_jpnce.cli.main import main

if __name__ == "__main__":
    main()
