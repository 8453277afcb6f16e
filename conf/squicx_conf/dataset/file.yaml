# Your own table. A bare path selects it.
name: file
