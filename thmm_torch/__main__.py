from thmm_torch.cli import main

main()
