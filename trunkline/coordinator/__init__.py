"""The root coordinator: joins the domains, grants mastership, plans and rolls out."""
