# Fast producers and a slow consumer. Watch how long checkpoints take, without debloating and with it.
#
#   penstock run examples/back-pressure.yaml -p dir=/tmp/plain --for 30s
#   penstock run examples/back-pressure.yaml -p dir=/tmp/debloated --for 30s \
#     -Dtaskmanager.network.memory.buffer-debloat.enabled=true
name: back-pressure
params: {dir: null, unaligned: false}
checkpoint: {interval: 1s, dir: "${dir}", unaligned: "${unaligned}"}
stages:
  - {name: records, op: generate, size: 100, parallelism: 4}
  - {name: slow, op: throttle, from: records, rate: 2000, parallelism: 1}
  - {name: sink, op: discard, from: slow}
