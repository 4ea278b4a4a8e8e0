"""Any dynamic programme in one continuous state, solved by Chebyshev approximation."""
