"""The Hydra configs, as the config module `thmm_torch.conf`. Hydra takes only a folder with this file for one."""
