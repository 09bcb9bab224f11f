format_version: 3
name: rig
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
  - [0.012294245007140091]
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
  - [0.012294245007140091]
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
- name: pendulum
  noise_variance: 0.01
  initial_variance: [0.02, 0.01]
  state_names: [angle, rate]
  input_names: [torque]
  gusts: {to_rough: 0.05, to_calm: 0.2, ratio: 10.0}
  trip:
    limits: [1.0, inf]
    cost: 50.0
  angles: [0]
  plant: pendulum
  parameters: {length: 1.0, mass: 1.0, gravity: 10.0}
