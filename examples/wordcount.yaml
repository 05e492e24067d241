# Counts the words of a text.
#
#   penstock run examples/wordcount.yaml -p input=book.txt -p output=counts
name: wordcount
params: {input: examples/data/text.txt, output: "-", parallelism: 2}
stages:
  - {name: lines, op: read, path: "${input}", parallelism: "${parallelism}"}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words, by: hash}
  - {name: out, op: write, from: counts, path: "${output}"}
