# With `combine: false` every word crosses the keyed exchange, as in the Flink job.
name: wordcount
params: {parallelism: 2, combine: true}
stages:
  - {name: lines, op: read, path: "${input}", parallelism: "${parallelism}"}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words, combine: "${combine}"}
  - {name: out, op: write, from: counts, path: "${output}"}
