format_version: 4
name: radio
horizon: 40
waits: [1, 2, 3, 4, 5, 6]
channels: 1
slot_seconds: 0.05
loops:
- name: servo
  A:
  - [1.0, 0.04877057549928599]
  - [0.0, 0.951229424500714]
  B:
  - [0.012294245007140093]
  - [0.4877057549928599]
  noise_variance: [0.01, 0.02]
  sample_seconds: 0.05
  state_names: [angle, rate]
  input_names: [voltage]
  input_limit:
    low: [-1.0]
    high: [4.0]
  K:
  - [0.5, 0.1]
  initial_range: [1.0, 0.5]
  equilibrium:
    x: [3.0, 0.0]
    u: [0.5]
- name: loop-1
  A:
  - [0.9]
  B:
  - [1.0]
  alpha: 1.0
  noise_variance: 0.1
  initial_variance: 1.0
  loss:
    by_slot: [0.0, 0.5, 0.1]
  first_slot: 2
- name: Kühlung
  A:
  - [1.0, 0.04877057549928599]
  - [0.0, 0.951229424500714]
  B:
  - [0.012294245007140093]
  - [0.4877057549928599]
  noise_variance: 0.01
  initial_variance: 1.0
  sample_seconds: 0.05
  state_names: [angle, rate]
  input_names: [voltage]
  C:
  - [1.0, 0.0]
  measurement_variance:
  - [0.01]
- name: pump
  A:
  - [1.02]
  B:
  - [1.0]
  noise_variance: 0.1
  initial_variance: 1.0
  loss: 0.1
  trip:
    limits:
      low: [-8.0]
      high: [10.0]
    cost: 20.0
  command_loss: 0.1
