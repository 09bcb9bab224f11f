format_version: 1
name: stored
horizon: 40
waits: [1, 2, 3, 4, 5, 6, 7]
channels: 1
slot_seconds: 0.05
loops:
- name: Kühlung
  A:
  - [1.0, 0.04877057549928599]
  - [0.0, 0.951229424500714]
  B:
  - [0.012294245007140093]
  - [0.4877057549928599]
  Q: 3.9790879446895016
  R: 3.9790879446895016
  alpha: 1.0
  noise_variance: 0.01
  initial_variance: 1.0
  loss: {to_bad: 0.05, to_good: 0.3, in_good: 0.0, in_bad: 1.0}
- name: loop-1-1
  A:
  - [-1.05]
  B:
  - [1.0]
  Q: 2.9531207238626567
  R: 2.9531207238626567
  noise_variance: 0.1
  impulse_probability: 0.1
  impulse_variance: 1.0
  initial_variance: 1.0
  loss: 0.1
- name: loop-1-2
  A:
  - [-1.05]
  B:
  - [1.0]
  Q: 2.9531207238626567
  R: 2.9531207238626567
  noise_variance: 0.1
  impulse_probability: 0.1
  impulse_variance: 1.0
  initial_variance: 1.0
  loss: 0.1
- name: loop-2
  A:
  - [1.0, 0.0]
  - [1.0, 1.0]
  B:
  - [1.0]
  - [0.5]
  Q: [0.9871683345449167, 1.9743366690898334]
  R: 0.9871683345449167
  E:
  - [1.0]
  - [1.0]
  noise_variance: 0.1
  initial_state: [1.0, 2.0]
