"""The body of one generated function: a graph of values, written out as C++ when a store first needs them.

Equal values are shared (common subexpression elimination), and what no store needs is never written. The compiler is
told not to contract or reorder, so every lane, layout and device does the same arithmetic.

In the generated code, `V` is the type of a number: a SIMD vector on a CPU, and a scalar on a GPU.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence

# A format string. A callable is asked for it only if the value is written, so it may then claim places in tables.
Text = str | Callable[[], str]

# Stands for a block's own name in the lines given to `block_text`.
OWN_NAME = "@"


class Node:
    """One value of the graph, or one *block* of statements that leaves an array of values.

    Attributes:
        number: Its place in the order of creation, which gives its `name` in the code.
        text: Its code, in which {0}, {1}, ... stand for the names of the `inputs`, and {self} for its own name.
        declares: The C++ type of the expression `text`. It is empty for a block, which declares the array {self}.
        written: Whether its code has been written out, so that later lines may use its name.
        is_pass_number: Whether it is one of the numbers that a stage is called with, such as the time step.
        in_loop: Whether it depends on a value that changes in the turns of a fixed-point loop.
        times_constant: Gives a node for this value times a constant, if that costs less than a multiply for each use.
            A coefficient, for one, takes the constant into its table. None for ordinary values.
    """

    __slots__ = (
        "declares",
        "in_loop",
        "inputs",
        "is_pass_number",
        "name",
        "number",
        "text",
        "times_constant",
        "written",
    )

    def __init__(self, number: int, text: Text, inputs: Sequence["Node"], declares: str) -> None:
        self.number = number
        self.name = f"v{number}"
        self.text = text
        self.inputs = inputs
        self.declares = declares
        self.written = False
        self.is_pass_number = False
        self.in_loop: bool = any(node.in_loop for node in inputs)
        self.times_constant: Callable[[float], Node] | None = None

    def lines(self) -> list[str]:
        """The C++ that defines this node, once its inputs are defined."""
        template = self.text() if callable(self.text) else self.text
        code = template.format(*(node.name for node in self.inputs), self=self.name)
        if self.declares:
            return [f"const {self.declares} {self.name} = {code};"]
        return code.split("\n")


class Program:
    """The graph of one function's values, and the `lines` of C++ that have been written for it so far."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._nodes: dict[Hashable, Node] = {}

    def node(self, text: Text, *inputs: Node, key: Hashable = None, declares: str = "V") -> Node:
        """The value with this text and these inputs. It is made only if the graph does not have it yet.

        A `key` takes the place of the text in that comparison. A callable text needs one.
        """
        label = text if key is None else key
        identity = (label, *(node.number for node in inputs))
        if identity not in self._nodes:
            self._nodes[identity] = Node(len(self._nodes), text, inputs, declares)
        return self._nodes[identity]

    def block(self, text: Text, *inputs: Node, outputs: int, key: Hashable = None) -> list[Node]:
        """The first `outputs` elements of the array {self}, which the statements of `text` declare and fill."""
        block = self.node(text, *inputs, key=key, declares="")
        return [self.node(f"{{0}}[{index}]", block) for index in range(outputs)]

    def fresh(self, text: str) -> Node:
        """A value that is equal to no other."""
        return self.node(text, key=len(self._nodes))

    def do(self, statement: str, *inputs: Node, overwrites: str = "") -> None:
        """Write a statement, such as a store, after the values that it needs.

        `overwrites` is the text of the load that the statement makes stale. Loads are written as late as possible, so
        if the graph has that one, it is written first, while it still gives the old value.
        """
        needed = list(inputs)
        stale_load = self._nodes.get((overwrites,))
        if stale_load is not None:
            needed.append(stale_load)
        self.lines += self.lines_for(needed)
        self.lines.append(statement.format(*(node.name for node in inputs)) + ";")

    def lines_for(self, nodes: Iterable[Node]) -> list[str]:
        """The lines that `nodes` need and that are not yet written. From here on, they count as written.

        The order is depth first, which keeps few values alive at a time. The walk keeps a stack of its own, since a
        chain of values can be longer than Python lets a recursion be.
        """
        lines = []
        stack = list(nodes)[::-1]
        while stack:
            node = stack[-1]
            missing = [source for source in node.inputs if not source.written]
            if missing:
                stack += missing[::-1]
                continue
            stack.pop()
            if not node.written:
                node.written = True
                lines += node.lines()
        return lines

    def body(self) -> str:
        """The lines as the text between a function's braces."""
        return "".join(f"{line}\n" for line in indented(self.lines))


def loop_invariants(nodes: Iterable[Node]) -> list[Node]:
    """The values that a loop takes from outside in order to make `nodes`, in the order of their creation."""
    invariants = []
    seen = set()
    stack = list(nodes)
    while stack:
        node = stack.pop()
        if node.number in seen:
            continue
        seen.add(node.number)
        if node.in_loop:
            stack += node.inputs
        else:
            invariants.append(node)
    return sorted(invariants, key=lambda node: node.number)


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def block_text(lines: Iterable[str]) -> str:
    """Finished lines of C++ as the text of a block. Their braces are escaped, and OWN_NAME becomes {self}."""
    escaped = "\n".join(lines).replace("{", "{{").replace("}", "}}")
    return escaped.replace(OWN_NAME, "{self}")


def initialiser(count: int) -> str:
    """The text of a node that lists its first `count` inputs in braces, as C++ initialises an array."""
    placeholders = ", ".join(f"{{{index}}}" for index in range(count))
    return "{{" + placeholders + "}}"
