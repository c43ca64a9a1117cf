"""The paper's computed figures, two more, and its numbers beside ours."""
