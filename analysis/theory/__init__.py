"""The paper's operators, fixed points and bounds, on the circle and on finite chains."""
