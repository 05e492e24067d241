# Writes 200,000 records in about ten seconds, exactly once. Kill it at any point, and run the same command again.
#
#   penstock run examples/resumable.yaml -p dir=/tmp/resumable
#   cat /tmp/resumable/out/part-* | wc -l
name: resumable
params: {dir: null, rate: 10000}
checkpoint: {interval: 500ms, dir: "${dir}/state"}
stages:
  - {name: numbers, op: generate, count: 100000, rate: "${rate}", parallelism: 2}
  - {name: out, op: write, from: numbers, by: hash, path: "${dir}/out"}
