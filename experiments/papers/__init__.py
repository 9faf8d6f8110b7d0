"""The figures and tables of five papers, made with the public interface."""
