format_version: 2
name: real
horizon: 40
waits: [1, 2, 3, 4, 5, 6]
channels: 1
slot_seconds: 0.05
loops:
- name: pendulum
  Q: 0.5396192184275359
  R: 0.5396192184275359
  noise_variance: 0.01
  initial_variance: 0.02
  state_names: [angle, rate]
  input_names: [torque]
  input_limit: [6.0]
  gusts: {to_rough: 0.05, to_calm: 0.2, ratio: 10.0}
  trip:
    limits: [1.0, inf]
    cost: 50.0
  uncertainty: {gain: 0.05, length: 0.1}
  plant: pendulum
  parameters: {length: 0.8, mass: 1.0, gravity: 10.0}
- name: Kühlung
  A:
  - [1.0, 0.04877057549928599]
  - [0.0, 0.951229424500714]
  B:
  - [0.012294245007140091]
  - [0.4877057549928599]
  Q: 2.69357104519779
  R: 2.69357104519779
  noise_variance: 0.01
  initial_variance: 1.0
  state_names: [angle, rate]
  input_names: [voltage]
  delay: 1
  C:
  - [1.0, 0.0]
  measurement_variance:
  - [0.01]
- name: loop-2
  A:
  - [0.9]
  B:
  - [1.0]
  Q: 6.738999026786496
  R: 6.738999026786496
  alpha: 1.0
  noise_variance: 0.1
  initial_variance: 1.0
  loss: 0.1
  state_names: [level]
  input_names: [valve]
