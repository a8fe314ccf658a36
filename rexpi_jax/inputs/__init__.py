"""What users pass as H, v and a mass, ours and their libraries', read and checked once into operators.

Of the other folders, it may import `linear`, `operators`, `shifted` and `runtime`.
"""
