# A batch job: the words of a text with their counts, in byte order. It runs region by region, so one slot is enough.
#
#   penstock plan examples/vocabulary.yaml
#   penstock run examples/vocabulary.yaml -Dslotmanager.number-of-slots.max=1
name: vocabulary
mode: batch
params: {input: examples/data/text.txt, output: "-"}
groups:
  splitting: {cpu: 0.5, heap: 16m}
  holding: {cpu: 0.5, heap: 16m, managed: 32m}
stages:
  - {name: lines, op: read, path: "${input}", parallelism: 4, group: splitting}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words, group: holding}
  - {name: sorted, op: sort, from: counts, parallelism: 1}
  - {name: out, op: write, from: sorted, path: "${output}"}
