"""The LightningModules, the LightningDataModule, losses and callbacks."""
