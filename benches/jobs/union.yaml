# The slow consumer of backpressure.yaml, with a second input that only trickles.
name: union
params: {producers: 4, unaligned: false}
checkpoint: {interval: 1s, dir: "${state}", unaligned: "${unaligned}"}
stages:
  - {name: flood, op: generate, size: 100, parallelism: "${producers}"}
  - {name: trickle, op: generate, size: 100, rate: 50, parallelism: "${producers}"}
  - {name: slow, op: throttle, from: [flood, trickle], by: rebalance, rate: 2000, parallelism: 1}
  - {name: sink, op: discard, from: slow}
