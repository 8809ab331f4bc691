"""The one discretisation: conditions give a space, and a space and an equation give moments."""
