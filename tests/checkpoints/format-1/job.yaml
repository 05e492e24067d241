# Killed after about two seconds. Its checkpoint is unaligned, and holds data in flight and state of every operator.
name: format-1
params: {follow: true, rate: 20}
checkpoint: {interval: 500ms, dir: state, unaligned: true}
stages:
  - {name: lines, op: read, path: input.txt, follow: "${follow}"}
  - {name: words, op: words, from: lines}
  - {name: generated, op: generate, count: 100, rate: "${rate}", parallelism: 2}
  - {name: slow, op: throttle, from: generated, rate: "${rate}", parallelism: 1}
  - {name: numbers, op: write, from: slow, path: numbers}
  - {name: counts, op: count, from: [words, slow], parallelism: 2}
  - {name: counted, op: write, from: counts, path: counted}
  - {name: sort, op: sort, from: [words, slow]}
  - {name: sorted, op: write, from: sort, path: sorted}
