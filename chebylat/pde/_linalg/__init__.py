"""Krylov and Newton iterations on plain vectors, which know no PDE."""
