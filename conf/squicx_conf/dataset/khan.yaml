# Expression of 2,308 genes in 83 tumours.
name: khan
