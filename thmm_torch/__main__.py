from thmm_torch.cli import console

console()
