"""A fixed-point iteration in generated code, in which each SIMD lane stops on its own.

A lane that has settled keeps its value while the others go on. So its result does not depend on which sites or members
happen to share its vector.
"""

from collections.abc import Callable

import numpy as np

from .expression import Expression, array, literal
from .program import OWN_NAME, Node, Program, block_text, indented, loop_invariants

MOVING = f"{OWN_NAME}_moving"  # the name of the mask of the lanes that have not settled


def fixed_point(
    program: Program,
    improve: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    max_turns: int,
    tolerance: float,
    mask: Node | None,
) -> np.ndarray:
    """Generate a loop that replaces x by `improve(x)`, from `start` on, and return the last x.

    A lane has settled when |change|^2 <= `tolerance` |x|^2. With a `mask`, the lanes outside it keep `start`.
    """
    # These are the loop's variables. It declares them itself, so they count as written.
    carried = [program.fresh("") for _ in start]
    for node in carried:
        node.in_loop = True
        node.written = True
    guess = array(Expression.of(program, node) for node in carried)
    improved = [Expression.of(program, value).node() for value in improve(guess)]
    better = array(Expression.of(program, node) for node in improved)
    change_squared = Expression.sum(program, (better - guess) * (better - guess))
    change_allowed = Expression.sum(program, better * better) * tolerance
    change_node = change_squared.node()
    allowed_node = change_allowed.node()
    results = [*improved, change_node, allowed_node]
    initial = [Expression.of(program, value).node() for value in start]
    active = mask or program.node(f"{literal(0)} == {literal(0)}", declares="auto")  # that is true in every lane

    def text() -> str:
        body = program.lines_for(results)
        for old, new in zip(carried, improved):
            body.append(f"{old.name} = {MOVING} ? {new.name} : {old.name};")
        body.append(f"{MOVING} = {MOVING} & ({change_node.name} > {allowed_node.name});")

        lines = [f"V {node.name} = {value.name};" for node, value in zip(carried, initial)]
        lines.append(f"auto {MOVING} = {active.name};")
        lines.append(f"LOOP for (int n = 0; n < {max_turns} && any_lane({MOVING}); n++) {{")
        lines += indented(body)
        lines.append("}")
        names = ", ".join(node.name for node in carried)
        lines.append(f"const V {OWN_NAME}[] = {{{names}}};")
        return block_text(lines)

    # As inputs of the block, the invariants are written before it. `text` then finds only what changes left to write.
    inputs = [active, *initial, *loop_invariants(results)]
    outputs = program.block(text, *inputs, outputs=len(carried), key=carried[0])
    return array(Expression.of(program, node) for node in outputs)
