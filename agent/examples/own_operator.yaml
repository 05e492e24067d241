name: own-operator
params: {input: examples/data/text.txt}
stages:
  - {name: lines, op: read, path: "${input}"}
  - {name: words, op: words, from: lines}
  - {name: longest, op: longest, from: words, above: 3}
  - {name: out, op: write, from: longest, path: "-"}
