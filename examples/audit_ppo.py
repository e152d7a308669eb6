"""Train PPO on CartPole, and audit its critic along the way. It needs the sb3 extra."""

from stable_baselines3 import PPO

import kerneltd as ktd

audit = ktd.CriticAuditCallback(every=1024, steps=600)
model = PPO(
    "MlpPolicy", "CartPole-v1", n_steps=1024, batch_size=128, seed=0, tensorboard_log="runs"
)
model.learn(2048, callback=audit)
model.save("runs/ppo_cartpole.zip")

print("        mean value          error against held-out returns")
print(" step   critic  estimate    critic  estimate")
for row in audit.history:
    print(
        f"{row['step']:5}  {row['audit/critic_mean']:7.1f} {row['audit/estimate_mean']:9.1f}"
        f"   {row['audit/critic_return_mse']:7.0f} {row['audit/estimate_return_mse']:9.0f}"
    )
print("To see the curves:      tensorboard --logdir runs")
print("To evaluate the policy: kerneltd train --env CartPole-v1 --policy runs/ppo_cartpole.zip")
