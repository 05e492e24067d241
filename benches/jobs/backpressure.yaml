# Producers that never pause, and one slow consumer.
name: backpressure
params: {producers: 4, unaligned: false}
checkpoint: {interval: 1s, dir: "${state}", unaligned: "${unaligned}"}
stages:
  - {name: records, op: generate, size: 100, parallelism: "${producers}"}
  - {name: slow, op: throttle, from: records, by: rebalance, rate: 2000, parallelism: 1}
  - {name: sink, op: discard, from: slow}
