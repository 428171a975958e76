"""The method of Girigoudar and Roald: strong duality, solved to global optimality."""
