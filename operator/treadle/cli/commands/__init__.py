"""One module for each command, or for a group of closely related commands.

To add a command, write a function in a new module here and register it in `treadle/cli/app.py`. The
function's docstring is its help text, and its parameters are its options. A parameter whose type is a
dataclass, such as `ClusterOptions` or `TaskSelection`, adds all of that dataclass's options.

`treadle --help` imports every module here, so slow imports (the client, the API models and most of
`treadle.core`) belong inside the function. A test checks this.
"""
