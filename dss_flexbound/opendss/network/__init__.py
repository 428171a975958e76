"""How a circuit is wired: live nodes, conductors, supplies and voltage bases."""
