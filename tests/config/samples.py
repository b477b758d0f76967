"""Clean files, which the tests save in other ways or spoil."""

RUN = """\
# Café – at 20 °C
[model]
name = "pfc"
epsilon = 0.25

[grid]
shape = [6, 4]
length = [6.0, 4.0]
laplacian = "spectral"

[time]
tau = 0.001
kappa = 7.0
steps = 3

[initial]
kind = "expression"
formula = "0.5 + 0.1*cos(2*pi*x/Lx)**2"
"""
SWEEP = f"""{RUN}
[sweep]
epsilon = [0.25, 0.5]
kappa = {{ start = 0.0, stop = 1.2, num = 5 }}
tau = [1.0, 10.0]
"""


def changed(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def with_initial(lines):
    return RUN[: RUN.index("kind =")] + lines + "\n"
