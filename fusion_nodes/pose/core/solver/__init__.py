"""The batch solver: consensus, closed-form starts, Gauss-Newton and free motions."""
