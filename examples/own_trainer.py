"""Your own Trainer and Lightning's callbacks: python examples/own_trainer.py [key=value ...]"""

import sys

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import frfno

settings = frfno.configure("experiment=smoke", "trainer.validate_every=10", *sys.argv[1:])
module, data = frfno.build(settings)

best = ModelCheckpoint(monitor="validation/rel_l2_percent")
trainer = lightning.Trainer(
    max_steps=40,
    accumulate_grad_batches=2,
    gradient_clip_val=1.0,
    log_every_n_steps=10,
    callbacks=[best, EarlyStopping("validation/rel_l2_percent", patience=2)],
    default_root_dir="outputs/own_trainer",
)
trainer.fit(module, data)
trainer.test(module, data, ckpt_path="best")

model = frfno.load(best.best_model_path)
print(f"{model.name} after {model.provenance['budget']['steps']} steps: {best.best_model_path}")
