"""FFTs of many lines at once, with a line in each lane of the processor's vectors.

`lines` is the way in. It plans with `stages`, and runs the kernel of `panels`, which is built from
`instructions`. What that kernel cannot take goes to one of the `libraries`.
"""
